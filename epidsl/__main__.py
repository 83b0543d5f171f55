"""`python -m epidsl`, for where the `epidsl` script is not on the path."""

from epidsl.cli.main import main

if __name__ == "__main__":
    main()
