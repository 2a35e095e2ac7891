import { isSame } from '../content.js';
import { contentOf, type Pin } from './pin.js';

/** The copies that a call's method gets in place of arguments that have been reused. */
export class Copies {
  /** The copies that have been made, each with the content that it was given. */
  private readonly made: Pick<Pin, 'object' | 'container' | 'atCall'>[] = [];

  /** The arguments with a copy, as it was at the call, in place of each of these objects and of those that hold one. */
  replace(args: readonly unknown[], pins: readonly Pin[]): unknown[] {
    const changed = new Set(pins);
    for (const pin of changed) {
      if (pin.isOnlyWatched) changed.delete(pin);
      else for (const parent of pin.parents) if (!parent.isOnlyWatched) changed.add(parent);
    }
    const copies = new Map<unknown, object | undefined>();
    for (const { object, container, atCall } of changed)
      copies.set(object, container.copy?.(object as never, atCall));
    const copyOf = (value: unknown): unknown => copies.get(value) ?? value;
    for (const { object, container, atCall } of changed) {
      const copy = copies.get(object);
      if (!copy) continue;
      container.write(copy as never, atCall.map(copyOf));
      this.made.push({ object: copy, container, atCall: contentOf({ object: copy, container })! });
    }
    return args.map(copyOf);
  }

  /** Lets go of the copies. False if one has been written to. */
  release(): boolean {
    return this.made.splice(0).every((copy) => isSame(copy.atCall, contentOf(copy)));
  }
}
