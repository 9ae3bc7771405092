"""From raw records of firms or outlets to a panel."""
