"""`python -m maxplus` is the `maxplus` command."""

from maxplus.cli.group import main

if __name__ == "__main__":
    main()
