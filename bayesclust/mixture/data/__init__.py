"""From the mixture model's arguments and frame to one frozen encoding."""
