/** `subject` over the best of `others`, as the median of the rounds' own ratios. */
export const atLeast = (target, subject, others, name = others[0]) => ({
  subject,
  others,
  name,
  least: target,
});

export const within = (target, subject, other) => ({
  subject,
  others: [other],
  name: other,
  most: target,
});
