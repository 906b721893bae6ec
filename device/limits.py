"""The most that beatgraph takes from outside. Each is far above what devices send."""

PAYLOAD_BYTES = 4 * 2**20
FRAME_BYTES = 4 * 2**20
LINE_BYTES = 2**16
NESTING = 16
NAME_CHARACTERS = 200
#: Events that wait in memory for one sink.
QUEUED_EVENTS = 20_000
CONNECTIONS = 1_000
