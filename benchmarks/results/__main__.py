"""`make results`: measure what the record lacks, and write the docs' tables and charts from it.

It can be stopped at any time, and goes on from the last run that ended.
"""

from __future__ import annotations

import argparse
import logging
from pathlib import Path

from benchmarks.results.catalog import COMPARISONS, EXTRAS, RECORD
from benchmarks.results.publishing import publish, write_docs
from benchmarks.results.record import GrowingRecord, Record


def main() -> None:
    tables = COMPARISONS | EXTRAS
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--record", type=Path, default=Path("runs/results.json"))
    parser.add_argument("--data-dir", type=Path, help="holds NAME/train.jsonl and validation.jsonl")
    parser.add_argument("--only", nargs="+", choices=tables, help="print these, and write no docs")
    parser.add_argument("--publish", action="store_true", help="with --only: write them there too")
    parser.add_argument(
        "--docs", action="store_true", help="measure nothing: use docs/results.json"
    )
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M")
    logging.getLogger("benchmarks").setLevel(logging.INFO)
    if not options.docs:
        options.record.parent.mkdir(parents=True, exist_ok=True)
        record, names = GrowingRecord(options.record, options.data_dir), options.only or COMPARISONS
        for name in names:
            print(f"\n{name}\n{tables[name](record)}\n", flush=True)
        if options.only and not options.publish:
            return
        publish(record, names, Record(RECORD))
    write_docs(Record(RECORD))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Stopped. The same command goes on from here.") from None
