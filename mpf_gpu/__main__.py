"""`python -m mpf_gpu` is `mpf-gpu`."""

from mpf_gpu.cli.main import main

if __name__ == "__main__":
    main()
