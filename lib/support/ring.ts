/** The latest items, up to a number. */
export class Ring<T> {
  private readonly items: T[] = [];
  private next = 0;

  constructor(private readonly capacity: number) {}

  add(item: T): void {
    this.items[this.next] = item;
    this.next = (this.next + 1) % this.capacity;
  }

  /** From the oldest. */
  all(): T[] {
    return [...this.items.slice(this.next), ...this.items.slice(0, this.next)];
  }
}
