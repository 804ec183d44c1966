"""The commands. Only this package imports Lightning, Hydra, wandb and torchvision."""
