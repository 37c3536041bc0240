"""The second pass: drop what is dead, and put off what is seldom needed."""
