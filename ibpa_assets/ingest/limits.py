"""The largest input that is accepted. Each limit is far above real use."""

MAX_SEGMENTS = 2_000
MAX_CONTEXTS = 1_000_000
MAX_SLOTS = 100
MAX_BIDDERS = 1_000
MAX_LINE_BYTES = 1_000_000
MAX_COLUMNS = 2_000
# Nested records: the size of one, the levels within one, and the different keys in a file.
MAX_RECORD_BYTES = 16_000_000
MAX_NESTING = 64
MAX_KEYS = 100_000
MAX_BLOCK_BYTES = 64_000_000
# Real logs unpack to at most some hundred times their size. A small file may swell more.
MAX_SWELLING, FREE_SWELLING_BYTES = 2_000, 100_000_000
# Beyond this a number is a sentinel or a slip, and sums of such numbers lose whole units.
MAX_AMOUNT = 1e15
