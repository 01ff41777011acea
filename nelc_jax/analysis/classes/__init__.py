"""Which of the data's classes does each hidden state stand for?"""
