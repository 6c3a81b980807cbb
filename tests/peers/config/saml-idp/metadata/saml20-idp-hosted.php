<?php
// The identity provider. Tests override its options in idp.json.
$format = 'urn:oasis:names:tc:SAML:2.0:nameid-format:persistent';
$options = json_decode(file_get_contents(getenv('DIR') . '/idp.json'), true);
$metadata[getenv('IDP_URL') . 'saml2/idp/metadata.php'] = $options + [
    'host' => '__DEFAULT__',
    'auth' => 'users',
    'privatekey' => 'first.key',
    'certificate' => 'first.crt',
    'NameIDFormat' => $format,
    'authproc' => [['class' => 'saml:AttributeNameID', 'attribute' => 'uid', 'Format' => $format]],
];
