"""Speed against the plain loops that the library replaces. See --help."""

from harness import main

if __name__ == "__main__":
    main("speed")
