"""``experiment=dynamics``: learn a system from its recordings, by a local rule, and then run it freely on spikes."""
