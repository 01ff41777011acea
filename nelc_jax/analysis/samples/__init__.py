"""What does the chain draw?"""
