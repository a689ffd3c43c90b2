"""From an odds model's arguments and frame to one frozen encoding."""
