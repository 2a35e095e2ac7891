import { isPrefixTag, prefixTagsOf } from './tenant-names.js';

/**
 * `deleteByPrefix` invalidates a tag that no entry stores, and that each key with the prefix is taken
 * to have. Keys get such tags only once a prefix has been deleted, so until then it costs nothing.
 *
 * The log forgets its oldest records, and a node that starts later must still learn that prefixes are
 * in use. So after each so many other invalidations, a reminder is added to the log.
 */
export class Prefixes {
  /** Adds the reminder. */
  onReminderDue: (() => void) | undefined;
  private areInUse = false;
  private othersSince = 0;
  private readonly period: number;

  /** `remembered`: how many invalidations a node that starts now would learn of. */
  constructor(remembered: number) {
    this.period = Math.ceil(remembered / 4);
  }

  /** The tags by which the entry under a stored key can be invalidated. */
  tagsOf(key: string, own: readonly string[]): readonly string[] {
    return this.areInUse ? own.concat(prefixTagsOf(key)) : own;
  }

  /** Call it before an invalidation takes effect here. */
  note(tag: string): void {
    if (isPrefixTag(tag)) this.areInUse = true;
  }

  /** As `note`, for each record of the log, in order. */
  noteLogged(tag: string): void {
    this.note(tag);
    if (isPrefixTag(tag)) this.othersSince = 0;
    else if (this.areInUse && ++this.othersSince % this.period === 0) {
      // The rest of the log's page may hold a reminder.
      void Promise.resolve().then(() => this.othersSince >= this.period && this.onReminderDue?.());
    }
  }
}
