"""The largest input that is accepted. Each limit is far above real use."""

MAX_SEGMENTS = 2_000
MAX_SLOTS = 100
MAX_BIDDERS = 1_000
MAX_LINE_BYTES = 1_000_000
MAX_COLUMNS = 2_000
# Beyond this a number is a sentinel or a slip, and sums of such numbers lose whole units.
MAX_AMOUNT = 1e15
