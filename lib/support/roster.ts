export interface Enrolled {
  /** Its index in the roster, or -1. */
  place: number;
}

/**
 * A set of short-lived objects, in no order. A long-lived `Set` leaves its outgrown tables in the
 * old generation, where they keep former members alive through every minor collection.
 */
export class Roster<T extends Enrolled> {
  private readonly members: T[] = [];

  get size(): number {
    return this.members.length;
  }

  add(member: T): void {
    member.place = this.members.push(member) - 1;
  }

  delete(member: T): boolean {
    if (member.place < 0) return false;
    const last = this.members.pop()!;
    if (last !== member) this.members[(last.place = member.place)] = last;
    member.place = -1;
    return true;
  }

  /** A copy, so that members may leave meanwhile. */
  all(): T[] {
    return this.members.slice();
  }
}
