<?php
// The service providers: Tenantry, whose options tests override in sp.json, and "other".
$options = json_decode(file_get_contents(getenv('DIR') . '/sp.json'), true);
$defaults = ['AssertionConsumerService' => getenv('SP_URL') . '/acs'];
$metadata[getenv('SP_URL') . '/metadata'] = $options + $defaults;
$metadata['other'] = $defaults;
