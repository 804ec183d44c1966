"""Run an experiment: ``python train.py experiment=paraboloid``. ``--help`` lists the others."""

from convexsnn.training.cli import main

if __name__ == "__main__":
    main()
