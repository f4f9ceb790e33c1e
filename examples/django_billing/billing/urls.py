from django.contrib import admin
from django.db import transaction
from django.shortcuts import get_object_or_404, redirect
from django.urls import path
from rest_framework.decorators import api_view
from rest_framework.exceptions import ValidationError
from rest_framework.response import Response

from billing.models import Invoice
from tallystick.integrations.django import forget, record, viewer_link

LIMIT = 1_000_000


@api_view(["POST"])
@transaction.atomic
def bill(request, org):
    org = get_object_or_404(request.user.orgs, pk=org)
    invoice = Invoice.objects.create(org=org, owner=request.user, cents=int(request.data["cents"]))
    record("invoice.send", target=invoice, group=org)
    if invoice.cents > LIMIT:
        raise ValidationError("That is too much.")  # The rollback takes both events with it.
    return Response({"id": invoice.pk}, 201)


@api_view(["POST", "DELETE"])
def settle(request, org):
    invoices = Invoice.objects.filter(org=get_object_or_404(request.user.orgs, pk=org))
    if request.method == "DELETE":
        return Response({"deleted": invoices.filter(status="paid").delete()[0]})
    return Response({"paid": invoices.filter(status="open").update(status="paid")})


@api_view(["GET"])
def audit_log(request, org):
    return redirect(viewer_link(request, get_object_or_404(request.user.orgs, pk=org)))


@api_view(["DELETE"])
@transaction.atomic
def account(request):
    forget(request.user)
    request.user.delete()
    return Response(status=204)


urlpatterns = [
    path("admin/", admin.site.urls),
    path("orgs/<slug:org>/invoices", bill),
    path("orgs/<slug:org>/settled", settle),
    path("orgs/<slug:org>/audit-log", audit_log),
    path("account", account),
]
