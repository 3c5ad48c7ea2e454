"""`python -m rectv` is the `rectv` command."""

from rectv.cli import main

if __name__ == "__main__":
    main()
