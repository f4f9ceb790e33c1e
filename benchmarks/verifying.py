"""What the verifier's fast path gains over its plain path, and the reference verifier's speed. Each is one process."""

import sys

from benchmarks.events import write_events
from benchmarks.harness import rate, report, run_command, scaled, scratch, tallystick
from benchmarks.importing import ROUNDS, per_second

EVENTS = scaled(100_000)
CALL = "import sys; from {} import {} as verify; verify(open(sys.argv[1], 'rb'), key=sys.argv[2])"


def run():
    with scratch() as folder:
        log, export, script = ("--data", folder / "log"), folder / "export", folder / "verifier.py"
        key = run_command(tallystick("init", *log)).strip()
        run_command(tallystick("append", write_events(folder / "events.jsonl", EVENTS), *log))
        run_command(tallystick("export", "-o", export, *log))
        run_command(tallystick("verifier", "--python", "-o", script))
        verifiers = [
            ["-c", CALL.format("tallystick", "verify")],
            ["-c", CALL.format("tallystick.evidence.verify", "verify_evidence")],
            [script],
        ]
        rounds = [[per_second(EVENTS, [sys.executable, *one, export, key]) for one in verifiers] for _ in range(ROUNDS)]
    work = f"Verify an export of {EVENTS:,} in one process"
    report(work, "the plain path alone", [(fast, plain) for fast, plain, _ in rounds], rate)
    report(work, "the reference verifier", [(fast, reference) for fast, _, reference in rounds], rate)
