"""From the joint model's arguments and frames to one frozen encoding."""
