export interface Indexed {
  /** Its index in the set, or -1. */
  index: number;
}

/**
 * A set of short-lived objects, in no order. A long-lived `Set` leaves its outgrown tables in the
 * old generation, where they keep former members alive through every minor collection.
 */
export class IndexedSet<T extends Indexed> {
  private readonly members: T[] = [];

  get size(): number {
    return this.members.length;
  }

  add(member: T): void {
    member.index = this.members.push(member) - 1;
  }

  delete(member: T): boolean {
    if (member.index < 0) return false;
    const last = this.members.pop()!;
    if (last !== member) this.members[(last.index = member.index)] = last;
    member.index = -1;
    return true;
  }

  /** A copy, so that members may leave meanwhile. */
  all(): T[] {
    return this.members.slice();
  }
}
