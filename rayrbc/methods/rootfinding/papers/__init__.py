"""The papers' methods, a file each. All are cases of the recurrence in `schedule.py`."""
