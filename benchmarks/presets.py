"""Importing other products' exports through a preset, against importing the same values already mapped."""

import csv
import io
import json
import random
import shutil
from datetime import UTC, datetime, timedelta

from benchmarks.harness import Target, rate, report, run_command, scaled, scratch, tallystick
from benchmarks.importing import per_second
from tallystick import EventFile

EVENTS, ROUNDS = scaled(100_000), 3
START = datetime(2026, 3, 14, tzinfo=UTC)


def run():
    with scratch() as folder:
        for name, lines in EXPORTS.items():
            export, mapped = folder / "export", folder / "mapped.jsonl"
            with export.open("w") as file:
                file.writelines(lines(happenings(EVENTS)))
            with EventFile(export) as events, mapped.open("w") as file:
                file.writelines(json.dumps(event) + "\n" for event in events)
            rounds = [[imported(file, folder / "log") for file in (export, mapped)] for _ in range(ROUNDS)]
            report(f"Import {EVENTS:,} events of {name}", "already mapped", rounds, rate, target=Target(0.5))


def imported(file, data):
    run_command(tallystick("init", "--data", data))
    try:
        return per_second(EVENTS, tallystick("append", file, "--data", data))
    finally:
        shutil.rmtree(data)


def happenings(count):
    """Yield a number, a time, one of 2,000 users, one of 50,000 addresses, and whether the attempt failed."""
    chance = random.Random(0)
    for number in range(count):
        address = f"10.{chance.randrange(200)}.{chance.randrange(250)}.7"
        time = START + timedelta(milliseconds=700 * number)
        yield number, time, f"user{chance.randrange(2000)}", address, chance.random() < 0.05


def cloudtrail(happened):
    parameters = [{"bucketName": "reports", "key": "a.pdf"}, {"userName": "deploy"}, None, {"maxResults": 50}]
    for number, time, user, address, failed in happened:
        record = {
            "eventVersion": "1.09",
            "userIdentity": {
                "type": "IAMUser",
                "principalId": f"AIDA{user.upper()}",
                "arn": f"arn:aws:iam::111122223333:user/{user}",
                "accountId": "111122223333",
                "userName": user,
            },
            "eventTime": f"{time:%Y-%m-%dT%H:%M:%SZ}",
            "eventSource": "s3.amazonaws.com",
            "eventName": ("GetObject", "GetUser", "ListBuckets", "ListKeys")[number % 4],
            "awsRegion": "eu-north-1",
            "sourceIPAddress": address,
            "userAgent": "aws-cli/2.15",
            **({"errorCode": "AccessDenied"} if failed else {}),
            "requestParameters": parameters[number % 4],
            "eventID": f"{number:032x}",
            "readOnly": True,
            "eventType": "AwsApiCall",
        }
        yield json.dumps(record) + "\n"


def purview(happened):
    yield "RecordId,CreationDate,RecordType,Operation,UserId,AuditData\n"
    for number, time, user, address, failed in happened:
        data = {
            "CreationTime": f"{time:%Y-%m-%dT%H:%M:%S}",
            "Id": f"{number:032x}",
            "Operation": "FileAccessed",
            "RecordType": 6,
            "Workload": "SharePoint",
            "ClientIP": f"{address}:{1024 + number % 60_000}",
            "ObjectId": f"https://example.com/documents/{number % 5000}.docx",
            "UserId": f"{user}@example.com",
            "UserType": 0,
            "ResultStatus": "Failed" if failed else "Succeeded",
        }
        row = io.StringIO()
        csv.writer(row).writerow([data["Id"], time.isoformat(), 6, "FileAccessed", data["UserId"], json.dumps(data)])
        yield row.getvalue()


def otlp(happened):
    def attributes(values):
        return [{"key": key, "value": {"stringValue": value}} for key, value in values.items()]

    records = []
    for number, time, user, address, failed in happened:
        values = {"user.id": user, "client.address": address, "event.outcome": "failure" if failed else "success"}
        moment = f"{time.timestamp() * 1000:.0f}000000"
        records.append({"timeUnixNano": moment, "eventName": "user.login", "attributes": attributes(values)})
        if len(records) == 500 or number == EVENTS - 1:
            resource = {"attributes": attributes({"service.name": "portal", "host.name": "web1"})}
            scope = {"scope": {"name": "audit"}, "logRecords": records}
            yield json.dumps({"resourceLogs": [{"resource": resource, "scopeLogs": [scope]}]}) + "\n"
            records = []


def access_log(happened):
    for number, time, user, address, failed in happened:
        request = f'"GET /reports/{number % 5000}?page=2 HTTP/1.1" {403 if failed else 200} {number % 9000}'
        yield f'{address} - {user} [{time:%d/%b/%Y:%H:%M:%S %z}] {request} "-" "curl/8.5"\n'


EXPORTS = {"CloudTrail": cloudtrail, "Purview's CSV": purview, "OTLP": otlp, "an access log": access_log}
