"""The papers' printed results beside ours. See --help."""

from harness import main

if __name__ == "__main__":
    main("papers")
