from django.contrib import admin

from billing.models import Invoice, Org, Tag

admin.site.register([Invoice, Org, Tag])
