// Holds a history to docs/transactions.md. A transaction's writes count as beginning at its end,
// so the checks of G2 and G3 see one that takes effect too early.

export function checkTransactions(history, report) {
  const uncommitted = new Map();
  for (const event of history) {
    const { type, value } = event;
    if (type === 'uncommitted') uncommitted.set(value, event);
    if (type === 'committed') uncommitted.delete(value);
    if (type === 'read' && uncommitted.has(value))
      report('transactions', 'an uncommitted value was served', event, uncommitted.get(value));
    if (type === 'read inside' && value !== event.expected)
      report('transactions', 'a transaction did not see its own work', event);
  }
}
