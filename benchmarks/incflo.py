"""The section `incflo` of `python -m benchmarks.speed` alone, with options of its own."""

from benchmarks.speed.incflo import main

if __name__ == "__main__":
    main()
