"""The papers' networks, which run for as long as they are told to and certify nothing."""
