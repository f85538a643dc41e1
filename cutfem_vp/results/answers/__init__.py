"""What a solve is asked for. Each answer is defined once, here, for every solver and study."""
