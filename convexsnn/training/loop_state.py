"""All that the training loop does to Lightning's own loop.

Lightning resumes exactly only at the end of an epoch, and only from a file of its own. A run's place is a function of
its step, so the state that Lightning would have checkpointed there is written from that.
"""

import lightning


def go_to(trainer: lightning.Trainer, step: int, epoch: int) -> None:
    """Make ``global_step``, ``current_epoch``, the loggers' step and the validations' schedule those of the run."""
    loop = trainer.fit_loop
    state = loop.state_dict()
    for counts, value in (
        (state["epoch_progress"]["current"], epoch),
        (state["epoch_progress"]["total"], epoch),
        (state["epoch_loop.batch_progress"]["total"], step),
        (state["epoch_loop.manual_optimization.optim_step_progress"]["total"], step),
    ):
        counts.update(dict.fromkeys(counts, value))
    state["epoch_loop.state_dict"] = dict.fromkeys(state["epoch_loop.state_dict"], step)  # it counts the loggers' steps
    loop.load_state_dict(state)
    loop.restarting = False  # or it would make up for a step or a validation that it takes to have been cut short


def settle_last_validation(trainer: lightning.Trainer, is_due: bool, is_last_step: bool) -> None:
    """Lightning validates at its interval, and whenever it is told to stop.

    A run validates at its last step too, but not where it is only paused, since an unbroken run would not.
    """
    if is_last_step:
        trainer.should_stop = True
    elif trainer.should_stop and not is_due:
        trainer.limit_val_batches = 0
