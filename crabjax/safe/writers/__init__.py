"""The chapter in each format. None of these knows anything of crab."""
