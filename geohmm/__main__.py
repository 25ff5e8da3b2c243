"""``python -m geohmm``, for where the ``geohmm`` command is not on the path."""

from geohmm.cli import main

if __name__ == "__main__":
    main(prog_name="geohmm")
