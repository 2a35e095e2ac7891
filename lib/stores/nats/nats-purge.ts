import type { StreamConfig } from '@nats-io/jetstream';

/** Deleting one message would be refused, or would bring back the value before it. */
export function needsPurge({ deny_delete, max_msgs_per_subject }: StreamConfig): boolean {
  return deny_delete || max_msgs_per_subject !== 1;
}

/** Before 2.9.15, what a filtered purge removes still counts against the storage limits. */
export function purgeLeaks(version: string): boolean {
  const [major, minor, patch] = version.split('.').map((part) => parseInt(part, 10));
  return (major - 2 || minor - 9 || patch - 15) < 0;
}

export function purgeWarning(version: string, bucket: string): string {
  return (
    `the bucket "${bucket}" can only be swept by purging, which frees no storage on NATS ${version}. ` +
    'Upgrade to 2.9.15, or use a bucket with a history of 1 whose messages this user may delete.'
  );
}
