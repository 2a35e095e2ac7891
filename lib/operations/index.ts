/** @module nestjs-hybrid-cache/admin */

export { HybridCacheAdminModule, type HybridCacheAdminOptions } from './admin/admin.module.js';
