"""Facts about floating-point numbers."""

import sys

# The gap between 1 and the next float. One operation rounds by at most half of this, relative to its result.
EPSILON = sys.float_info.epsilon
