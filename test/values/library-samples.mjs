// Values of well-known libraries, each with what a program would do with it. As a program, this file
// reads them from the Redis at the URL that it is given, having only listed the public classes.
import { Temporal as Js } from '@js-temporal/polyfill';
import bson4 from 'bson4';
import * as bson5 from 'bson5';
import dayjs from 'dayjs';
import { DateTime, Duration, Interval } from 'luxon';
import moment from 'moment';
import { Temporal as Small } from 'temporal-polyfill';

const HEX = '0123456789abcdef01234567';
const TEMPORAL = {
  Instant: '2030-01-31T10:00:00.123456789Z',
  ZonedDateTime: '2030-10-27T02:30:00+01:00[Europe/Paris]',
  PlainDate: '2030-01-31[u-ca=gregory]',
  PlainDateTime: '2030-01-31T10:00:00.5',
  PlainTime: '10:00:01',
  PlainYearMonth: '2030-01',
  PlainMonthDay: '02-29',
  Duration: { days: 1, milliseconds: 1500 },
};
const POLYFILLS = Object.entries({ Js, Small });

export const CLASSES = {
  ObjectId4: bson4.ObjectId,
  ObjectId5: bson5.ObjectId,
  moment,
  MomentDuration: moment.duration().constructor,
  dayjs,
  DateTime,
  Duration,
  Interval,
  ...Object.fromEntries(
    POLYFILLS.flatMap(([from, all]) =>
      Object.keys(TEMPORAL).map((name) => [from + name, all[name]]),
    ),
  ),
};

export const SAMPLES = {
  'ObjectId of bson 4': [
    new bson4.ObjectId(HEX),
    (id) => [id instanceof bson4.ObjectId, id.equals(HEX)],
  ],
  'ObjectId of bson 5': [
    new bson5.ObjectId(HEX),
    (id) => [id instanceof bson5.ObjectId, id.equals(HEX)],
  ],
  moment: [
    moment.parseZone('2030-01-31T10:00+05:30', moment.ISO_8601),
    (time) => time.clone().add(1, 'month').format('LLLL Z'),
  ],
  'moment in UTC': [moment.utc(5), (time) => [time.isUTC(), time.format()]],
  'invalid moment': [moment.invalid(), (time) => time.format()],
  'duration of moment': [
    moment.duration({ months: 2, hours: 3 }),
    (length) => [length.humanize(), length.asHours()],
  ],
  dayjs: [dayjs(5), (day) => day.add(1, 'day').toISOString()],
  ...Object.fromEntries(
    ['system', 'utc', 'Asia/Tokyo'].map((zone) => [
      `luxon in ${zone}`,
      [
        DateTime.fromMillis(5, { zone, locale: 'fr' }),
        (time) => time.plus({ days: 1 }).toFormat('DDDD z'),
      ],
    ]),
  ),
  "luxon's Duration": [Duration.fromObject({ hours: 36 }), (length) => length.as('days')],
  "luxon's Interval": [Interval.fromISO('2030-01-01T00:00Z/P2D'), (span) => span.length('days')],
  ...Object.fromEntries(
    POLYFILLS.flatMap(([from, all]) =>
      Object.entries(TEMPORAL).map(([name, given]) => [
        `Temporal.${name} of ${from}`,
        [
          all[name].from(given),
          (value) => [value instanceof all[name], value.milliseconds, value.toString()],
        ],
      ]),
    ),
  ),
};

export const describeSample = (name, value) => JSON.stringify([value, SAMPLES[name][1](value)]);

if (import.meta.filename === process.argv[1]) {
  const { Runtime } = await import('../../dist/esm/runtime/runtime.js');
  const [redis, keyPrefix] = process.argv.slice(2);
  const node = await new Runtime('default', { redis, keyPrefix, classes: CLASSES }).start();
  const found = await node.cache.getMany([...Object.keys(SAMPLES), 'rows']);
  const described = [...found].map(([name, value]) => [
    name,
    name === 'rows' ? [value, value.count] : describeSample(name, value),
  ]);
  console.log(JSON.stringify(Object.fromEntries(described)));
  await node.close();
}
