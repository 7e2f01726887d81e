"""`python -m simwright` is the `simwright` command."""

from simwright.cli.main import main

if __name__ == "__main__":
    main()
