"""The largest inputs that an agent accepts. docs/protocol.md states them."""

MAX_STATIONS = 1024
MAX_USERS = 512
MAX_PORTS = 8
MAX_ANTENNAS = 1024
MAX_SUBBANDS = 512
MAX_CSI_ENTRIES = 1 << 20
MAX_COUPLINGS = 1 << 20  # subbands x users^2, which sets the time and memory of a decision
MAX_CSI_AGE = 1_000_000
MAX_INTEGER = 2**53
MAX_WEIGHT = 1e12
MAX_AMPLITUDE = 1e30

# Soundings, and the decisions that choose layers.
MAX_SOUNDING_ENTRIES = 1 << 22
MAX_LAYERED_ANTENNAS = 256
MAX_LAYERED_ENTRIES = 1 << 22  # subbands x antennas^2
MAX_LAYERED_USERS = 128  # offered in one request
MAX_LAYER_COUPLINGS = 1 << 22  # subbands x candidate layers^2, in one plan
MAX_TRACKED_USERS = 1024
MAX_TRACKED_ENTRIES = 20_000_000  # in one sample of each

MAX_REQUEST_BYTES = 17 << 20
MAX_FRAME_BYTES = 32 << 20  # ZeroMQ disconnects the sender of a larger frame unread
MAX_MESSAGE_USERS = 4 * MAX_USERS
MAX_MESSAGE_BYTES = 4 << 20
MAX_ACTOR_BYTES = 256 << 20
