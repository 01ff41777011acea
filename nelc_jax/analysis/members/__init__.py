"""Which measurements does a member get, for a report or during training?"""
