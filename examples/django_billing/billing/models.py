from django.contrib.auth.models import User
from django.db import models

from tallystick.integrations.django import track

track(User, exclude=["last_login"])


class Org(models.Model):
    id = models.SlugField(primary_key=True)
    members = models.ManyToManyField(User, related_name="orgs")


class Tag(models.Model):
    name = models.CharField(max_length=50)


@track(group="org_id", secret=["iban"], exclude=["updated_at"])
class Invoice(models.Model):
    org = models.ForeignKey(Org, models.CASCADE)
    owner = models.ForeignKey(User, models.SET_NULL, null=True, blank=True)
    status = models.CharField(max_length=20, default="open")
    cents = models.IntegerField()
    iban = models.CharField(max_length=34, blank=True)
    tags = models.ManyToManyField(Tag, blank=True)
    updated_at = models.DateTimeField(auto_now=True)

    def __str__(self):
        return f"Invoice {self.pk}"
