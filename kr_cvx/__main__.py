"""``python -m kr_cvx`` is ``kr-cvx``."""

from kr_cvx._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
