"""What tesseract reads of every NEAM sample, and its coded size. The argument is a text_size."""

import sys

from relayd.bulletin.parse import parse
from relayd.channels.fax import jbig
from relayd.channels.fax.document import to_tiff
from tests.benchmarks.common import Row, print_table
from tests.channels.fax.samples import NOW, document
from tests.channels.fax.test_legibility import legibility
from tests.lab import needs


def main(size="normal"):
    rows = []
    for file in sorted(needs.shared("bulletins/neam").glob("*.txt")):
        text = parse(file.read_bytes(), NOW).ascii
        (page,) = document(text, size=size).pages(None)
        characters, digits = legibility(text, page)
        name = f"{file.stem} (MMR {len(to_tiff([page]))} bytes, JBIG {len(jbig.encode(page))})"
        rows += [
            Row(f"{name}: characters", 100 - 100 * characters, "%", at_most=1),
            Row("  digits", 100 - 100 * digits, "%", at_most=0.5),
        ]
    return print_table(f"Misread by tesseract at text_size {size}", rows)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
