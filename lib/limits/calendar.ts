import type { Period } from '../protocol/window.js';
import { BoundedMap } from '../support/bounded-map.js';
import { invalid } from '../support/checks.js';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
/** The usual length of each. */
const LENGTHS = {
  second: 1000,
  minute: MINUTE,
  hour: HOUR,
  day: DAY,
  week: 7 * DAY,
  month: 30 * DAY,
  year: 365 * DAY,
};

export type CalendarUnit = keyof typeof LENGTHS;

export const CALENDAR_UNITS = Object.keys(LENGTHS);

export function isCalendarUnit(window: unknown): window is CalendarUnit {
  return typeof window === 'string' && Object.hasOwn(LENGTHS, window);
}

const calendars = new BoundedMap<string, Calendar>(2000);

/** Throws `ConfigurationError` for a zone that Node does not know. */
export function calendarOf(unit: CalendarUnit, timeZone: unknown = 'UTC'): Calendar {
  if (typeof timeZone !== 'string') throw unknownZone(timeZone);
  const name = `${unit}@${encodeURIComponent(timeZone.toLowerCase())}`;
  let calendar = calendars.get(name);
  if (!calendar) calendars.set(name, (calendar = new Calendar(name, unit, timeZone)));
  return calendar;
}

function unknownZone(timeZone: unknown): Error {
  return invalid('timeZone', "the IANA name of a time zone, such as 'Europe/Paris'", timeZone);
}

/** The periods of one unit, such as days, in one time zone. */
export class Calendar {
  /** In milliseconds. */
  readonly usualLength: number;
  private readonly dates: Intl.DateTimeFormat;
  private last: Period = { from: 0, to: 0 };

  constructor(
    readonly name: string,
    private readonly unit: CalendarUnit,
    timeZone: string,
  ) {
    this.usualLength = LENGTHS[unit];
    try {
      const [year, month, day, minute] = ['numeric', 'numeric', 'numeric', 'numeric'] as const;
      const fields = unit === 'hour' ? { minute } : { year, month, day };
      this.dates = new Intl.DateTimeFormat('en-US', { timeZone, ...fields });
    } catch {
      throw unknownZone(timeZone);
    }
  }

  /** Its bounds are searched for, since a day may lack its midnight, or have two. */
  periodAt(moment: number): Period {
    if (moment >= this.last.from && moment < this.last.to) return this.last;
    const number = this.numberAt(moment);
    const reach = this.usualLength + 3 * Math.min(DAY, this.usualLength);
    const from = this.startOf(number, moment - reach, moment);
    return (this.last = { from, to: this.startOf(number + 1, moment, moment + reach) });
  }

  /** The first moment between the two that is in that period or a later one. */
  private startOf(number: number, earliest: number, latest: number): number {
    let [before, after] = [Math.floor(earliest), Math.ceil(latest)];
    while (after - before > 1) {
      const middle = Math.floor((before + after) / 2);
      if (this.numberAt(middle) < number) before = middle;
      else after = middle;
    }
    return after;
  }

  /** It rises by one from each period to the next. */
  private numberAt(moment: number): number {
    // Every zone's offset is a whole number of minutes.
    if (this.usualLength < HOUR) return Math.floor(moment / this.usualLength);
    if (this.unit === 'hour') {
      const minutes = Math.floor(moment / MINUTE);
      // The offset's odd minutes, as in India. Daylight saving does not merge or skip hours here.
      const odd = (((Number(this.dates.format(moment)) - minutes) % 60) + 60) % 60;
      return Math.floor((minutes + odd) / 60);
    }
    const [month, day, year] = this.dates.format(moment).match(/\d+/g)!.map(Number);
    if (this.unit === 'year') return year;
    if (this.unit === 'month') return 12 * year + month;
    const days = Date.UTC(year, month - 1, day) / DAY;
    // Day 0 was a Thursday, and a week starts on Monday.
    return this.unit === 'day' ? days : Math.floor((days + 3) / 7);
  }
}
