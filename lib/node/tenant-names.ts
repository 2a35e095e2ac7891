import { unescape } from 'node:querystring';
import { digest } from '../support/ids.js';
import { isTrackingTag } from './tracker.js';

// A tenant's keys and tags are stored as `@@tenant:<tenant>:<name>`. The tenant is percent-encoded,
// so it holds no colon. A name of no tenant that happens to start alike is stored behind `ESCAPE`.

const MARKER = '@@tenant';
const OPENING = `${MARKER}:`;
const ESCAPE = `${MARKER}!`;
const PREFIX_TAG = `${MARKER}*`;
const PLAIN = /^[\w.-]{0,200}$/;
const MAX_ENCODED = 200;

/** The prefix of data that belongs to no tenant. */
export const NO_TENANT = '';

/** The prefix of a tenant's names. By itself it is the tag that all the tenant's entries have. */
export function tenantPrefix(tenant: string): string {
  if (PLAIN.test(tenant)) return `${OPENING}${tenant}:`;
  const encoded = tenant.isWellFormed() ? encodeURIComponent(tenant) : undefined;
  const fits = encoded !== undefined && encoded.length <= MAX_ENCODED;
  return `${OPENING}${fits ? encoded : `#${digest(JSON.stringify(tenant))}`}:`;
}

function isMarked(name: string): boolean {
  // The first test spares nearly every hit the second.
  return name.charCodeAt(0) === 0x40 && name.startsWith(MARKER);
}

/** A user's key or tag as both tiers know it. */
export function storedName(prefix: string, name: string): string {
  if (prefix !== NO_TENANT) return prefix + name;
  return isMarked(name) ? ESCAPE + name : name;
}

/** The tags of the entry under this stored key, as both tiers know them. A tracker's are no tenant's. */
export function storedTags(key: string, tags: readonly string[]): readonly string[] {
  const prefix = prefixOf(key);
  if (prefix !== NO_TENANT)
    return [prefix, ...tags.map((tag) => (isTrackingTag(tag) ? tag : prefix + tag))];
  return tags.some(isMarked) ? tags.map((tag) => storedName(prefix, tag)) : tags;
}

/** The tag that stands for all keys that start with this stored prefix. With none, it is no key's. */
export function prefixTag(prefix = ''): string {
  return PREFIX_TAG + prefix;
}

/** Every deleted prefix invalidates it too, for the entries that depend on too many to name. */
export const ANY_PREFIX = prefixTag();

export function isPrefixTag(tag: string): boolean {
  return tag.startsWith(PREFIX_TAG);
}

/** The stored prefix that `prefixTag` was given. Undefined for any other tag. */
export function prefixIn(tag: string): string | undefined {
  return isPrefixTag(tag) ? tag.slice(PREFIX_TAG.length) : undefined;
}

/** One for each colon in the user's part of a stored key. */
export function prefixTagsOf(key: string): string[] {
  const tags: string[] = [];
  for (
    let colon = key.indexOf(':', prefixOf(key).length);
    colon >= 0;
    colon = key.indexOf(':', colon + 1)
  )
    tags.push(prefixTag(key.slice(0, colon + 1)));
  return tags;
}

/** A stored key or tag as the user wrote it. */
export function givenName(stored: string): string {
  return isMarked(stored) ? stored.slice(prefixOf(stored).length || ESCAPE.length) : stored;
}

/** The tenant of a stored key or tag. One that was too long to store is given as its digest. */
export function tenantOf(stored: string): string | undefined {
  const prefix = prefixOf(stored);
  return prefix === NO_TENANT ? undefined : unescape(prefix.slice(OPENING.length, -1));
}

/** The tenant's prefix in a stored key or tag. */
export function prefixOf(stored: string): string {
  if (!isMarked(stored) || !stored.startsWith(OPENING)) return NO_TENANT;
  return stored.slice(0, stored.indexOf(':', OPENING.length) + 1);
}
