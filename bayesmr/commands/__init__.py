"""What each command does. Its ``run`` takes the arguments, and yields what there is to say."""
