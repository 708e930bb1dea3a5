"""Which atom pays most for what it costs. Start at pricing.py."""
