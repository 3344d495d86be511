package metaclient

// AssumeFormat2 leaves it to the master to refuse a call of format 2.
func (c *Client) AssumeFormat2() { c.format2.Store(true) }
