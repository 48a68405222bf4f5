"""Is adazeta right on this GPU, and is it fast? It needs no network and no model file.

python -m benchmarks.gpu --output docs/gpu/h100.json            # also: make gpu
python -m benchmarks.gpu --output FILE --only 8B --profile      # one part, with its profile
python -m benchmarks.gpu --output FILE --rehearse               # all of it, tiny, on a CPU
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from adazeta.diagnosis.parts import PARTS
from adazeta.diagnosis.record import MINUTES, Record
from adazeta.errors import InputError
from adazeta.runtime.hardware import pick_device


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, required=True, help="the record, which is added to")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=(), help="the parts to run")
    parser.add_argument("--profile", action="store_true", help="record where the time goes")
    parser.add_argument("--rehearse", action="store_true", help="run at tiny sizes on a CPU")
    parser.add_argument("--minutes", type=float, default=MINUTES, help="the limit for all parts")
    options = parser.parse_args(words)
    try:
        device = pick_device("cpu" if options.rehearse else "cuda")
        record = Record(options.output, device, "rehearsal" if options.rehearse else "full")
    except InputError as error:
        parser.error(str(error))
    wanting = record.run(options.only, options.profile, options.minutes)
    print(f"Not passed: {', '.join(wanting)}." if wanting else "All parts have passed.")
    return int(bool(wanting))


if __name__ == "__main__":
    sys.exit(main())
