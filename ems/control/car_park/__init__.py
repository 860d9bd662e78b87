"""Control of a car park: what is known of each car, and who gets how much current."""
