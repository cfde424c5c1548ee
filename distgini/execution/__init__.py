"""Everything that uses Ray. `runner` is the way in, and imports Ray only once there is work for it."""
