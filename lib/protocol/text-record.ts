/** A text record is the mark, a deadline, and from this offset on the text in UTF-8. */
export const TEXT_HEADER = 9;
