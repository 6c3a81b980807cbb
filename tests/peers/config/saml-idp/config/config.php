<?php
// SimpleSAMLphp's main settings.
$config = [
    'baseurlpath' => getenv('IDP_URL'),
    'certdir' => getenv('DIR') . '/',
    'metadatadir' => getenv('DIR') . '/metadata/',
    'tempdir' => getenv('DIR'),
    'secretsalt' => 'test',
    'auth.adminpassword' => 'admin-password',
    'admin.checkforupdates' => false,
    'timezone' => 'UTC',
    'showerrors' => true,
    'errorreporting' => false,
    'logging.handler' => 'errorlog',
    'enable.saml20-idp' => true,
    'module.enable' => ['core' => true, 'saml' => true, 'exampleauth' => true],
    'trusted.url.domains' => [],
    'session.cookie.secure' => false,
    'session.phpsession.savepath' => getenv('DIR') . '/sessions',
];
