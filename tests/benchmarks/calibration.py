"""Coverage of the intervals, and size and power of the tests. See --help."""

from harness import main

if __name__ == "__main__":
    main("calibration")
