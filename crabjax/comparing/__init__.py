"""How models differ, and what each difference does to the OFL."""
