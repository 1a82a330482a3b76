"""Online concave-utility reinforcement learning in a changing world."""
